"""The compiled core: its library, and the primitive through which JAX calls it."""
