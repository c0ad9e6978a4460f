"""Data loss: detects records deleted before they were read, resumes, and marks their windows."""
