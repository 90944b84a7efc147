"""Files and folders, ranks, resuming and reports. There is no mathematics here."""
