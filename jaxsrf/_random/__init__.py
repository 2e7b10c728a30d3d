"""Keys named by their purpose, and the draws made from them."""
