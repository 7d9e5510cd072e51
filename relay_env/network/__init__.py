"""The parts of a slot, in the order in which `relay_env.simulator` uses them.

actions.py      the action table: what each action sends, and the only numbering of actions
hop.py          what sending on one link does, which it writes into the slot's record
joint.py        what two hops that share a slot do to each other, and when they may
queues.py       how groups move between the users' queues and the relays' buffers (buffers.py)
hooks/          how the mechanisms are asked, and their answers checked
reward.py       the reward of a slot, from its per-hop term (hop_rewards.py) and its costs
links.py        the distance, error and rate of all links at once (link_kernels.py)
observation.py  the keys of the observation
link_table.py   an observation with a row for each action
"""
