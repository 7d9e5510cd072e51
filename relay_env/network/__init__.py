"""One slot of the network. Start with simulator.py.

simulator.py    the slot step: send a hop, finish the slot, draw new channels, observe
slot.py         bits cross the chosen link
direct.py       or they cross a direct link
transition.py   groups enter and leave the queues (buffers.py, sources.py)
actions.py, observation.py, rewards.py, protocols.py, constants.py   what a step takes and gives

hooks/          where the step calls the mechanisms
quality/        the distance, error and rate of all links at once
prediction/     what each action is expected to earn
draws/          channels without a scheduler, for solvers and rare events
trial_runs/     short runs that choose the warm-up, or check the mechanisms and the reward
"""
