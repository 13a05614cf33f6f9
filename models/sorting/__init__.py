"""Spike sorters."""
