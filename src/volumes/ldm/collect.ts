/** Sorts items into lists by a key. Keys and items keep their order. */
export function collect<Item, Key>(
  items: Iterable<Item>,
  keyOf: (item: Item) => Key,
): Map<Key, [Item, ...Item[]]> {
  const byKey = new Map<Key, [Item, ...Item[]]>();
  for (const item of items) {
    const list = byKey.get(keyOf(item));
    if (list) list.push(item);
    else byKey.set(keyOf(item), [item]);
  }
  return byKey;
}
