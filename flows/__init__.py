"""The four Prefect flows."""

from flows.analyze import analyze_flow
from flows.ingest import ingest_flow
from flows.retune import retune_flow
from flows.tune import tune_flow

__all__ = ["analyze_flow", "ingest_flow", "retune_flow", "tune_flow"]
