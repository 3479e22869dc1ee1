"""What all packages use: errors, files, messages and progress, devices and processes, and stored parts."""
