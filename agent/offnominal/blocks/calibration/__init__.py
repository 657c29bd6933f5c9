"""The one way from `false_alarms: N / time` to a limit. Needs only numpy, so `run` may import it.

A budget is split over several statistics by giving each its share of the rate.
"""

from offnominal.blocks.calibration.cusums import Cusums, fit_cusums
from offnominal.blocks.calibration.evidence import count_alarms, evidence, format_rate
from offnominal.blocks.calibration.limits import default_rate, limit_for

__all__ = ["Cusums", "count_alarms", "default_rate", "evidence", "fit_cusums", "format_rate", "limit_for"]
