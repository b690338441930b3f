"""Following a function that is written with NumPy, `math` and `if`, so that JAX can trace it."""
