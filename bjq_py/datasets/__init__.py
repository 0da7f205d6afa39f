"""Real trials, and simulated ones with a known truth."""

from bjq_py.datasets.actg175 import actg175_trial, load_actg175
from bjq_py.datasets.calgb8923 import calgb8923_trial, load_calgb8923
from bjq_py.datasets.papers import SimulatedTrial, simulate_cd4_trial, simulate_tumor_trial
from bjq_py.datasets.remission import simulate_remission_trial

__all__ = [
    "SimulatedTrial",
    "actg175_trial",
    "calgb8923_trial",
    "load_actg175",
    "load_calgb8923",
    "simulate_cd4_trial",
    "simulate_remission_trial",
    "simulate_tumor_trial",
]
