"""What every other package may use: text, time, files, git, secrets and the operating system."""
