"""Where schedules of awards and peak events come from, and how the one in force is kept."""
