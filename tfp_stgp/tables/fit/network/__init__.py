"""Free covariances among the stations of a monitoring network, learned from a long record.

Stations can be more alike than their distance suggests: two sensors in street canyons agree with
each other better than with one in a park between them. So each field's correlation over space is
replaced by a free covariance among the stations. That has hundreds of parameters, too many for
Fisher scoring, and is fitted by Whittle's likelihood (`inference/reml/whittle.py`).
"""
