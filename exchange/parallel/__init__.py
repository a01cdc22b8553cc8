"""Cells spread over ranks, and the messages between them."""
