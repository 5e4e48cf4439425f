"""Running the flows: a server of the store's own, schedules, and work pools."""
