/* Simulates Poisson classes at alike servers, for class_errors.py. It prints, for each class, the
   mean wait, its 95th percentile and the mean sojourn.

   Arguments: customers, servers, discipline (0 fcfs, 1 priority, 2 preemptive), and for each class
   its rate, mean service, stages of service and rate of giving up. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { CLASSES = 8, ROOM = 1 << 14 };
typedef struct { double came; int stages, begun; } Customer;

static Customer line[CLASSES][ROOM]; /* in order of arrival, so those in service are first */
static int present[CLASSES], serving[CLASSES];
static float *waits[CLASSES];
static long waited[CLASSES];

static void end_wait(int k, Customer *who, double now) {
    if (!who->begun) waits[k][waited[k]++] = now - who->came;
    who->begun = 1;
}

static int ascending(const void *a, const void *b) {
    return (*(float *)a > *(float *)b) - (*(float *)a < *(float *)b);
}

int main(int count, char **words) {
    long customers = atol(words[1]), left[CLASSES] = {0};
    int servers = atoi(words[2]), discipline = atoi(words[3]), classes = (count - 4) / 4;
    double given[CLASSES][4], stays[CLASSES] = {0}, rates[3 * CLASSES], now = 0;
    for (int i = 0; i < 4 * classes; i++) given[i / 4][i % 4] = atof(words[4 + i]);
    for (int k = 0; k < classes; k++) waits[k] = malloc(customers * sizeof(float));
    while (customers) {
        double total = 0;
        for (int k = 0; k < classes; k++) {
            total += rates[3 * k] = given[k][0];
            total += rates[3 * k + 1] = serving[k] * given[k][2] / given[k][1];
            total += rates[3 * k + 2] = (present[k] - serving[k]) * given[k][3];
        }
        now -= log1p(-drand48()) / total;
        int event = 0;
        for (double u = drand48() * total; (u -= rates[event]) >= 0;) event++;
        int k = event / 3, gives_up = event % 3 == 2, idle = servers;
        if (event % 3 == 0) {
            if (present[k] == ROOM) return 1;
            line[k][present[k]++] = (Customer){now, given[k][2], 0};
            customers--;
        } else {
            int i = gives_up ? serving[k] + drand48() * (present[k] - serving[k])
                             : drand48() * serving[k];
            if (!gives_up && --line[k][i].stages) continue;
            end_wait(k, &line[k][i], now);
            stays[k] += now - line[k][i].came, left[k]++;
            for (present[k]--; i < present[k]; i++) line[k][i] = line[k][i + 1];
            serving[k] -= !gives_up;
        }
        for (k = 0; k < classes; k++) {
            if (discipline == 2 && serving[k] > idle) serving[k] = idle;
            while (discipline == 2 && serving[k] < idle && serving[k] < present[k])
                end_wait(k, &line[k][serving[k]++], now);
            idle -= serving[k];
        }
        while (idle--) {
            int next = -1;
            for (k = 0; k < classes; k++)
                if (present[k] > serving[k] && (next < 0 || (!discipline
                        && line[k][serving[k]].came < line[next][serving[next]].came)))
                    next = k;
            if (next < 0) break;
            end_wait(next, &line[next][serving[next]++], now);
        }
    }
    for (int k = 0; k < classes; k++) {
        double sum = 0;
        for (long i = 0; i < waited[k]; i++) sum += waits[k][i];
        qsort(waits[k], waited[k], sizeof(float), ascending);
        printf("%g %g %g\n", sum / waited[k], waits[k][waited[k] * 19 / 20], stays[k] / left[k]);
    }
}
