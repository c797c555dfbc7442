"""The reports of a fitted table model: its summary, parameters, components, residuals and scores.

`methods.py` holds the public methods. The named parameters come from `quantities.py`,
`coefficients.py`, `targets.py` and `averaged.py`, and their errors from `parameters.py`.
`summary.py` and `phrases.py` put them into words. `holdouts.py`, `baselines.py` and `scoring.py`
serve `TableModel.evaluate`.
"""
