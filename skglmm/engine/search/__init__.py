"""Objectives, and the search for their maxima and roots."""
