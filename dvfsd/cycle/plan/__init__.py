"""Believe and plan: what speed each workload needs. Each goal takes its turn when it is due."""
