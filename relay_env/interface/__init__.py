"""The interface of a mechanism, which is the same for built-in ones and for users'.

mechanism.py    the class, and the methods that a slot calls
batch.py        what those methods may read of the network
declaration.py  what one mechanism says about itself
outcome.py      the record of a slot and of its hops, which it reads
joint.py        which pairs of hops it may let share a slot
combined.py     what all the mechanisms of one network say together: `config.declared`
assumptions.py  which solvers hold under them
"""
