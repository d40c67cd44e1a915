"""Saves a run, and resumes it, in this release or a later one."""
