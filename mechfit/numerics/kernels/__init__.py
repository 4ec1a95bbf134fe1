"""The inner loops, as plain Python that Numba compiles once for all models. A model reaches them as data.

A kernel is any function that an `Entry` calls. It is annotated with the types of `records`, and may use loops, numbers,
tuples, the fields of records, and whole-number indices from 0 up. It allocates nothing, takes no slices, and raises
nothing. `compiler` turns all of them into one library of machine code, which `library` keeps on disk, under a name
that changes with any file in this folder. So kernels import nothing from outside it.
"""
