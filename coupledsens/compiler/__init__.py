"""From kernels and a model's expressions to machine code, through llvmlite, cached on disk."""
