"""Methods that draw one probe for each color, with their error bars and their blend."""
