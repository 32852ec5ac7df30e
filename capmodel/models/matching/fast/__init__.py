"""The compiled path. Only this package uses LLVM, or Numba's private options."""
