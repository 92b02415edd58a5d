"""What was found, in plain words and as a page to hand on."""
