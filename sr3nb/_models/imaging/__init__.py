"""Restoration of signals, pictures and volumes by total variation.

`restore` is the entry, and `problem` describes what is to be restored. `tuning` chooses lam, from
the estimates in `noise_level`. Real pictures with `L1` then go through `by_channel` to the special
solvers in `loops`, and everything else through `general` to `sr3nb.solve`.

An image is the user's array, of any dimension. A picture is one real channel with two axes.
"""
