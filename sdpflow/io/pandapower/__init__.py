"""pandapower nets as feeders. Only reading a JSON file needs pandapower itself."""
