"""Predicting with a fitted table model: marginals, draws, totals, maps and updates.

`methods.py` holds the public methods. They work through the interface in `answers.py`.
"""
