"""Recording a NumPy function, so that JAX can differentiate and compile it.

The function is called once, on stand-ins that hold real values and note each operation on a `Tape`.
It runs in a copy of its surroundings (`shadow.py`), in which every call of NumPy, SciPy or `math`
goes through `calls.py`. So nothing is patched, and the user's own objects are never changed.
`replay.py` then turns the tape into a JAX function, with its loops rolled up.

An `if` on a parameter is a condition under which the tape holds. A `Record` is the few tapes that
one target needs, and says of each point whether one of them holds there.
"""
