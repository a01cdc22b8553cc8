"""Cells as shapes: their pieces, overlaps and faults."""
