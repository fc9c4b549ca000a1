"""All that the task folders have in common."""
