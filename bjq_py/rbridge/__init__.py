"""The real R, through rpy2. Importing this starts nothing: R starts on the first call."""

from bjq_py.rbridge.comparison import Comparison, compare_with_r
from bjq_py.rbridge.data import load_r_data, read_r_file
from bjq_py.rbridge.model import RBujar

__all__ = ["Comparison", "RBujar", "compare_with_r", "load_r_data", "read_r_file"]
