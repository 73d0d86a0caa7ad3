"""What does a sweep save beside other ways to search?"""
