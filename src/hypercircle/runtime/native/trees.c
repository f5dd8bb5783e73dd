/* Spanning trees of a graph whose link k joins tails[k] and heads[k]. */

#include <stdint.h>
#include <stdlib.h>

#include "kernels.h"

enum { COSTS = 256 };

/* Grows each tree along the cheapest links, and breadth first among links of one cost.
 * Fills order (parents before children), uplink (the link to the parent, or -1) and tree (the tree's number). */
int grow_trees(int64_t nodes, int64_t links, const int32_t *tails, const int32_t *heads, const uint8_t *costs,
               int32_t *order, int32_t *uplink, int32_t *tree) {
  int32_t *start = calloc(nodes + 2 + 3 * links, sizeof *start);
  if (!start) return 1;
  int32_t *incident = start + nodes + 2, *queue = incident + 2 * links;
  int64_t front[COSTS + 1] = {0}, back[COSTS];
  for (int64_t k = 0; k < links; k++) front[costs[k] + 1]++;
  for (int cost = 0; cost < COSTS; cost++) back[cost] = front[cost], front[cost + 1] += front[cost];
  for (int64_t k = 0; k < links; k++) start[tails[k] + 2]++, start[heads[k] + 2]++;
  for (int64_t n = 0; n < nodes; n++) start[n + 2] += start[n + 1], tree[n] = -1;
  for (int64_t k = 0; k < links; k++) incident[start[tails[k] + 1]++] = k, incident[start[heads[k] + 1]++] = k;

  int32_t trees = 0, reached = 0;
  for (int32_t root = 0; root < nodes; root++) {
    if (tree[root] >= 0) continue;
    int32_t node = root, link = -1, cheapest = COSTS - 1;
    int64_t waiting = 0;
    for (;;) {
      if (tree[node] < 0) {
        tree[node] = trees, uplink[node] = link, order[reached++] = node;
        for (int32_t i = start[node]; i < start[node + 1]; i++) {
          int32_t k = incident[i];
          if (tree[tails[k]] >= 0 && tree[heads[k]] >= 0) continue;
          queue[back[costs[k]]++] = k, waiting++;
          if (costs[k] < cheapest) cheapest = costs[k];
        }
      }
      if (!waiting--) break;
      while (front[cheapest] == back[cheapest]) cheapest++;
      link = queue[front[cheapest]++], node = tree[tails[link]] < 0 ? tails[link] : heads[link];
    }
    trees++;
  }
  free(start);
  return 0;
}

/* Moves each node's excess to its root, and records the flow from tail to head of each link. */
int drain_trees(int64_t nodes, int64_t width, const int32_t *tails, const int32_t *heads, const int32_t *order,
                const int32_t *uplink, double *excess, double *flows) {
  for (int64_t i = nodes - 1; i >= 0; i--) {
    int64_t node = order[i], k = uplink[node];
    if (k < 0) continue;
    int64_t parent = tails[k] == node ? heads[k] : tails[k];
    for (int64_t j = 0; j < width; j++) {
      double amount = excess[node * width + j];
      flows[k * width + j] = tails[k] == node ? amount : -amount;
      excess[parent * width + j] += amount;
    }
  }
  return 0;
}

/* Joins the clusters at the two ends[link] in turn, as Kruskal does, unless they would have more than `most` nodes.
 * cluster[node] becomes the first of its cluster's. */
int join_clusters(int64_t nodes, int64_t links, const int32_t *ends, int64_t most, int32_t *cluster) {
  int32_t *sizes = malloc((nodes + 1) * sizeof *sizes);
  if (!sizes) return NO_MEMORY;
  for (int32_t node = 0; node < nodes; node++) cluster[node] = node, sizes[node] = 1;
  for (int64_t k = 0; k < links; k++) {
    int32_t a = ends[2 * k], b = ends[2 * k + 1];
    while (cluster[a] != a) a = cluster[a];
    while (cluster[b] != b) b = cluster[b];
    if (a == b || sizes[a] + sizes[b] > most) continue;
    int32_t first = a < b ? a : b;
    sizes[first] = sizes[a] + sizes[b];
    cluster[a] = cluster[b] = first;
  }
  for (int32_t node = 0; node < nodes; node++) cluster[node] = cluster[cluster[node]];
  free(sizes);
  return 0;
}
