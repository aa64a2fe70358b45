"""What the user describes about the impurity: operators and their Lindbladian."""
