"""The interface of a mechanism, which is the same for built-in ones and for users'.

mechanism.py    the class, and the methods that a slot calls
batch.py        what those methods may read of the network
declaration.py  what one mechanism says about itself
combined.py     what all the mechanisms of one network say together: `config.declared`
assumptions.py  which solvers hold under them
"""
