#include <stdio.h>

int main(void) {
    int count, largest, number;
    scanf("%d %d", &count, &largest);
    while (--count > 0 && scanf("%d", &number) == 1)
        if (number > largest)
            largest = number;
    printf("%d\n", largest);
}
