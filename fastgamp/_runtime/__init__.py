"""Compilation, threads, memory and array helpers."""
