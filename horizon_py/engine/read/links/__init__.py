"""What a rule needs to know of related documents and the clock, read once or kept up to date."""
