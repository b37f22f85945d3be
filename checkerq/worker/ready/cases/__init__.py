"""`--cases`: a folder of inputs and expected outputs, up to a whole ICPC problem package."""
