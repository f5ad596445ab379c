"""What each Dedalus rank runs, in the folder that holds its job. It does not import hydrodask.

A job holds no text of the user's, and equations are built from Dedalus's operators, never parsed.
Rank 0 writes `frame-N.npy` for each time, touches `alive` as it goes, and ends with `end.json`.
"""
