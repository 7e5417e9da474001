"""`--hazards`: what the new migrations would do to a database that has rows and traffic."""
