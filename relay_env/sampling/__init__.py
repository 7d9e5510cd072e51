"""Short runs that measure a network: its links, its reward's scale and its warm-up.

Others check it: whether its mechanisms keep their promises, and whether its reward fits its task.
"""
