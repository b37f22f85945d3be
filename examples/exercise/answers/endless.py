def median(numbers):
    numbers = sorted(numbers)
    while len(numbers) != 1:
        numbers = numbers[1:-1]
    return numbers[0]
