"""The queue of jobs, and the threads that run them on the cluster."""
