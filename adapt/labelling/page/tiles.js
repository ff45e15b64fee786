// Many images, under the name of each one's class. To choose one opens it, and answering it comes back here.
const shownLabel = (image) => answerOf(image) ?? guessOf(image);
const seen = new WeakSet(); // the images whose tiles have been in sight
const watcher = new IntersectionObserver((entries) => {
  for (const { target, intersectionRatio } of entries) if (intersectionRatio >= 0.6) seen.add(target.image);
}, { threshold: 0.6 });

function showTiles(images, options, focused = null) {
  const { tab, confirm, restart, empty, groupOf = shownLabel } = options;
  const open = (image) => {
    const back = () => showTiles(images, options, image);
    ask(image, { title: data.between ? "Which classes has it?" : "Which class is it?", tab, next: back, back, returning: back, fromGrid: !image.random, skips: false });
  };
  const groups = [...Map.groupBy(images, groupOf)].sort(([, first], [, second]) => second.length - first.length);
  const scrolled = focused ? showTiles.scrolled : 0;
  show("tiles", tab, { key: tileKey, confirm: images.length && confirm, restart });
  watcher.disconnect();
  $("tiles").replaceChildren(...groups.map(([name, own]) => {
    const group = make("section", { className: "group" }), heading = make("h2", { textContent: name || "Skipped" });
    heading.append(...(examples.get(name) ?? []).map((src) => make("img", { src, alt: "" })));
    group.append(heading, ...own.map((image) => {
      const tile = make("button", { className: "tile", title: image.name, image });
      tile.append(make("img", { loading: confirm ? "eager" : "lazy", src: image.picture, alt: `An image of ${name}` }));
      if (shownLabel(image) !== name) tile.append(make("span", { textContent: shownLabel(image) || "Skipped" }));
      onClick(tile, () => {
        showTiles.scrolled = $("tiles").scrollTop;
        open(image);
      });
      if (confirm) watcher.observe(tile);
      return tile;
    }));
    return group;
  }));
  if (!images.length) $("tiles").textContent = empty;
  $("tiles").scrollTop = scrolled;
  tiles().find((tile) => tile.image === focused)?.focus({ preventScroll: true });
}

const tiles = () => [...$("tiles").querySelectorAll(".tile")];

function tileKey(key) {
  const all = tiles(), current = all.find((tile) => tile === document.activeElement);
  const step = (by) => () => all[current ? all.indexOf(current) + by : 0]?.focus();
  const line = (by) => () => {
    if (!current) return all[0]?.focus();
    const from = current.getBoundingClientRect();
    const distance = (tile) => Math.hypot(tile.getBoundingClientRect().x - from.x, 9 * (tile.getBoundingClientRect().y - from.y));
    const beyond = all.filter((tile) => by * (tile.getBoundingClientRect().y - from.y) > 10);
    beyond.sort((first, second) => distance(first) - distance(second))[0]?.focus();
  };
  const open = current && (() => current.click());
  const moves = { ArrowRight: step(1), ArrowLeft: step(-1), ArrowDown: line(1), ArrowUp: line(-1) };
  return { ...moves, " ": open, Enter: view.confirm || open, "+": current && (() => enlarge(current.image)) }[key] || null;
}
