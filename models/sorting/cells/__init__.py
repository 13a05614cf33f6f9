"""Sorters for cells whose spikes vary (Sahani 1999, §5.9–5.11)."""
