"""The U-Nets' convolutions in C, with int16 products: the source, its build, and the way to call it."""
