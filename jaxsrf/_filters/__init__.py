"""The built-in filters, written on the public interface."""
