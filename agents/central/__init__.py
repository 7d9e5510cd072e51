"""The agents `value` and `csi`, which choose the action with the highest

    Q = what its hops pay + Σ over k of P(k groups move) · V(the state once k have moved).

An `Offer` says what the hops pay and move. `value` is handed it, and `csi` learns it.
"""
