"""Small dense inverses, and the layout of the sparse factors that the kernels compute."""
