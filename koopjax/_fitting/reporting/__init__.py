"""What a fit returns: estimates, their uncertainty, profiles and predictions."""
