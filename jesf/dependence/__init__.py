"""Private: tests for spatial dependence."""
