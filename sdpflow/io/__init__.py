"""Private: feeder files, study files, profiles and saved results."""
