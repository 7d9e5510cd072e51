"""The optimum by dynamic programming. The upper bounds and the planned timers share its parts.

states.py     the list of states, and what each action's outcomes do to the queues
model.py      what the rest of a slot does, which is learned by running the mechanisms
samples.py    what the links offer in sampled slots
iteration.py  value iteration
rare.py       the channels' part of it, where fades are too rare to sample
optimal.py    `Optimal`, which puts them together
"""
