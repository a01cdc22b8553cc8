"""How all ranks of a run end together, also when one fails or stops answering."""
