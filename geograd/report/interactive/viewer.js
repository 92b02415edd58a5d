/* Draws what content.py describes. Text goes in by textContent alone, so it is never markup. */
(() => {
  "use strict";
  // A browser that cannot inflate the rasters is left with the static figures.
  if (!window.DecompressionStream) return;

  const content = JSON.parse(document.getElementById("explorer-content").textContent);
  const root = document.getElementById("explorer");
  const part = (name) => root.querySelector(`.explorer-${name}`);
  const control = (name) => root.querySelector(`[name=${name}]`);
  const counted = (count) => count.toLocaleString("en");

  function element(tag, text, className = "") {
    return Object.assign(document.createElement(tag), { textContent: text, className });
  }

  function pairs(flat) {
    return Array.from({ length: flat.length / 2 }, (_, i) => [flat[2 * i], flat[2 * i + 1]]);
  }

  // ---- Rasters

  /** The inverse of `packed` in bands.py. */
  async function unpacked({ text, digits, leastPower }) {
    const deflated = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const count = bytes.length / 4, base = 10 ** digits + 1;
    const values = new Float32Array(count), special = [0, NaN, Infinity];
    for (let i = 0, code = 0; i < count; i++) {
      const step = bytes[i] | (bytes[i + count] << 8) | (bytes[i + 2 * count] << 16)
        | (bytes[i + 3 * count] << 24);
      code += (step >>> 1) ^ -(step & 1);
      const size = Math.abs(code), power = Math.floor(size / base) + leastPower + 1 - digits;
      values[i] = Math.sign(code) * (size < 3 ? special[size] : (size % base) * 10 ** power);
    }
    return values;
  }

  const bands = new Map();
  function band(position) {
    if (position === null) return null;
    if (!bands.has(position)) bands.set(position, unpacked(content.shared[position]));
    return bands.get(position);
  }

  function shadeOf(value, breaks) {
    let low = 0, high = breaks.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (value < breaks[middle]) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  /** One channel of a colour, faded by the probability of its sign. */
  function faded(level, channel, certainty) {
    const { colour, strengths } = content.fading;
    const strength = strengths[Math.round((certainty || 0) * (strengths.length - 1))];
    return colour[channel] + strength * (level - colour[channel]);
  }

  /** Colours, faded and darkened by the hillshade as in the figures, and paled beyond the data. */
  function paint({ view, legend, median, certainty, shade, support }) {
    const [rows, columns] = view.shape, veiled = control("veil").checked;
    const fades = certainty && control("fade").checked;
    const image = new ImageData(columns, rows);
    median.forEach((value, cell) => {
      if (Number.isNaN(value)) return;
      const colour = 3 * shadeOf(value, legend.breaks);
      const light = shade && shade[cell] >= 0 ? Math.min(0.42 + 0.68 * shade[cell], 1) : 1;
      const veil = veiled && support && support[cell] === 0 ? 0.75 : 0;
      for (let channel = 0; channel < 3; channel++) {
        const level = faded(legend.colours[colour + channel], channel, fades ? certainty[cell] : 1);
        image.data[4 * cell + channel] = (1 - veil) * light * level + veil * 240;
      }
      image.data[4 * cell + 3] = 255;
    });
    Object.assign(raster.getElement(), { width: columns, height: rows });
    raster.getElement().getContext("2d").putImageData(image, 0, 0);
    raster.setBounds(L.latLngBounds(view.bounds));
  }

  /** Stripes over the veiled cells, which would otherwise pass for values near 0. */
  function hatch({ view, median, support }) {
    stripes.remove();
    if (!support || !control("veil").checked) return;
    const [rows, columns] = view.shape, mask = new ImageData(columns, rows);
    support.forEach((value, cell) => {
      if (value === 0 && !Number.isNaN(median[cell])) mask.data[4 * cell + 3] = 255;
    });
    const stencil = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
    stencil.getContext("2d").putImageData(mask, 0, 0);
    const bounds = L.latLngBounds(view.bounds), shape = aspect(bounds), side = 1600;
    const width = Math.ceil(side * Math.min(shape, 1)), height = Math.ceil(side / Math.max(shape, 1));
    stripes.setBounds(bounds).addTo(map);
    const pen = Object.assign(stripes.getElement(), { width, height }).getContext("2d");
    for (let x = 0; x < width + height; x += 20) {
      pen.moveTo(x, 0);
      pen.lineTo(x - height, height);
    }
    Object.assign(pen, { strokeStyle: "#999", lineWidth: 1.5 }).stroke();
    Object.assign(pen, { globalCompositeOperation: "destination-in", imageSmoothingEnabled: false });
    pen.drawImage(stencil, 0, 0, width, height);
  }

  // ---- The map

  root.hidden = false;
  const whole = L.latLngBounds(content.views[0].bounds), mapped = L.latLngBounds(content.mapped);
  const aspect = (box) => (box.getEast() - box.getWest()) / (box.getNorth() - box.getSouth());
  part("map").style.aspectRatio = aspect(mapped);
  const ground = L.extend({}, L.CRS.Simple, {
    distance: (from, to) => content.metresPerUnit * L.CRS.Simple.distance(from, to),
  });
  const map = L.map(part("map"), {
    crs: ground,
    minZoom: -20,
    // At the closest, a cell is 64 pixels wide.
    maxZoom: Math.max(Math.log2(64 / content.views[0].cellSize), -5),
    zoomSnap: 0,
    maxBounds: whole.pad(1),
    attributionControl: false,
    scrollWheelZoom: false,
  });
  map.fitBounds(mapped, { padding: [8, 8] });
  map.setMinZoom(map.getZoom() - 1);
  // Until the reader has touched the map, the wheel scrolls the page past it.
  map.on("focus mousedown", () => map.scrollWheelZoom.enable());
  map.on("blur", () => map.scrollWheelZoom.disable());
  if (content.metresPerUnit) L.control.scale({ imperial: false }).addTo(map);

  // Leaflet's SVGOverlay places whatever element it is given.
  const raster = L.svgOverlay(document.createElement("canvas"), whole, {
    className: "explorer-raster",
    pane: "tilePane",
  }).addTo(map);
  const stripes = L.svgOverlay(document.createElement("canvas"), whole, { pane: "tilePane", zIndex: 2 });
  L.polyline(content.outlines.map(pairs), { color: "#333", weight: 1, interactive: false }).addTo(map);
  map.createPane("points").style.pointerEvents = "none";
  const pointCanvas = L.canvas({ pane: "points" });
  const overlays = L.layerGroup().addTo(map);

  function drawZones(zones) {
    for (const zone of zones) {
      const style = { color: "#111", weight: 1.2, fillOpacity: 0, smoothFactor: 0.5 };
      L.polygon(zone.rings.map(pairs), style).addTo(overlays);
      if (!zone.label) continue;
      const html = element("span", zone.number);
      const icon = L.divIcon({ html, className: "explorer-number", iconSize: [0, 0] });
      L.marker(zone.label, { icon, interactive: false, keyboard: false }).addTo(overlays);
    }
  }

  function drawPoints({ light, dark }) {
    const count = (light.length + dark.length) / 2;
    const radius = Math.min(Math.max(50 / Math.sqrt(count), 1.2), 3.5);
    const style = { renderer: pointCanvas, radius, weight: radius / 4, fillOpacity: 1, interactive: false };
    for (const [places, fillColor, color] of [[dark, "#000", "#fff"], [light, "#fff", "#000"]]) {
      for (const place of pairs(places)) {
        L.circleMarker(place, { ...style, fillColor, color }).addTo(overlays);
      }
    }
  }

  function drawBar(bar, legend, certainty) {
    bar.width = legend.colours.length / 3;
    const pen = bar.getContext("2d");
    for (let i = 0; i < bar.width; i++) {
      const colour = legend.colours.slice(3 * i, 3 * i + 3);
      pen.fillStyle = `rgb(${colour.map((level, channel) => Math.round(faded(level, channel, certainty)))})`;
      pen.fillRect(i, 0, 1, 1);
    }
  }

  function drawKey({ view, layer, legend, certainty }) {
    const fades = certainty && control("fade").checked;
    for (const [row, sure] of Object.entries(content.fading.inLegend)) {
      drawBar(part(row).querySelector("canvas"), legend, sure);
      part(row).querySelector("span").textContent = fades ? `${written(100 * sure, 3)}% sure` : "";
    }
    part("faded").hidden = !fades;
    part("ticks").replaceChildren(...legend.ticks.map((tick) => element("span", tick.join("\n"))));
    part("units").textContent = [layer.units, legend.note].filter(Boolean).join(", ");

    const notes = [layer.reading, "Click a place for its value."];
    const points = content.shared[view.points];
    const drawn = points && (points.light.length + points.dark.length) / 2;
    if (points && points.dark.length) notes.push("White points are 1, and black points 0.");
    if (view.thinned) notes.push("This is a sample of the cells; the rasters have them all.");
    if (points && drawn < points.total) {
      notes.push(`${counted(drawn)} of the ${counted(points.total)} points are drawn.`);
    }
    if (view.zones.length < view.zoneTotal) {
      notes.push(`The largest ${counted(view.zones.length)} of ${counted(view.zoneTotal)} zones are drawn.`);
    }
    part("reading").textContent = notes.join(" ");
  }

  // ---- Reading a place

  /** As `number` in plots/labels.py writes them: 0.0123, 1,230 or 3e-7. */
  function written(value, digits) {
    const rounded = Number(value.toPrecision(digits)), size = Math.abs(rounded);
    if (size === 0) return "0";
    if (size < 1e-3 || (size >= 1e7 && size < Infinity)) return rounded.toExponential().replace("+", "");
    return rounded.toLocaleString("en", { maximumSignificantDigits: digits });
  }

  /** Whether a ray to the east crosses the zone's rings an odd number of times. */
  function holds(zone, { lat: y, lng: x }) {
    let inside = false;
    for (const ring of zone.rings) {
      for (let i = 2; i < ring.length; i += 2) {
        const [y0, x0, y1, x1] = ring.slice(i - 2, i + 2);
        if (y0 > y !== y1 > y && x < x0 + ((y - y0) / (y1 - y0)) * (x1 - x0)) inside = !inside;
      }
    }
    return inside;
  }

  function described(place, { view, layer, median, lower, upper, certainty, support }) {
    const [[south, west], [north, east]] = view.bounds, [rows, columns] = view.shape;
    const height = (north - south) / rows, width = (east - west) / columns;
    const row = Math.floor((north - place.lat) / height), column = Math.floor((place.lng - west) / width);
    const cell = row * columns + column, box = element("div", "");
    const line = (text, className) => box.append(element("div", text, className));
    if (row < 0 || row >= rows || column < 0 || column >= columns || Number.isNaN(median[cell])) {
      line("Nothing is mapped here.");
      return box;
    }
    const text = (values) => written(values[cell], content.shared[layer.median].digits);
    line(layer.title);
    line(`${text(median)} ${layer.units}`.trim(), "explorer-value");
    if (lower && upper) line(`${content.interval}: ${text(lower)} to ${text(upper)}`);
    if (certainty && certainty[cell] >= 0.5) {
      const percent = Math.floor(100 * certainty[cell] + 1e-3);
      line(`The sign is ${percent > 99 ? "over 99" : percent}% sure.`);
    }
    const zone = view.zones.find((zone) => holds(zone, place));
    if (zone) line(`In zone ${zone.number} (${zone.relation})`);
    if (support && support[cell] === 0) line("Beyond the data: this is an extrapolation.");
    const { origin, units, decimals, suffix } = content.coordinates;
    const centre = [west + (column + 0.5) * width, north - (row + 0.5) * height];
    const xy = centre.map((offset, axis) => (origin[axis] + offset / units[axis]).toFixed(decimals));
    line(`x ${xy[0]}${suffix}, y ${xy[1]}${suffix}`, "explorer-place");
    return box;
  }

  const popup = L.popup({ closeOnClick: false, maxWidth: 280 });
  let shown = null;

  function read(place) {
    if (shown) popup.setLatLng(place).setContent(described(place, shown)).openOn(map);
  }
  map.on("click", (event) => read(event.latlng));
  part("map").addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.target === part("map")) read(map.getCenter());
  });

  // ---- Choosing what to show

  /** Fills a menu, keeping its choice if that is still on offer, and returns the choice. */
  function offer(name, labels) {
    const menu = control(name), choices = [...new Set(labels)];
    const chosen = Math.max(choices.indexOf(menu.selectedOptions[0]?.textContent), 0);
    menu.replaceChildren(...choices.map((label) => element("option", label)));
    menu.selectedIndex = chosen;
    menu.parentElement.hidden = choices.length < 2 && name !== "layer";
    return choices[chosen];
  }

  let latest = 0;
  async function show() {
    const request = ++latest;
    root.setAttribute("aria-busy", "true");
    const group = offer("group", content.views.map((view) => view.group));
    const views = content.views.filter((view) => view.group === group);
    const scale = offer("scale", views.map((view) => view.scale));
    const view = views.find((view) => view.scale === scale);
    const title = offer("layer", view.layers.map((layer) => layer.title));
    const layer = view.layers.find((layer) => layer.title === title);
    const [median, lower, upper, certainty, shade, support] = await Promise.all(
      [layer.median, layer.lower, layer.upper, layer.certainty, view.shade, view.support].map(band),
    );
    if (request !== latest) return;

    const legend = content.shared[layer.legend];
    shown = { view, layer, legend, median, lower, upper, certainty, shade, support };
    control("fade").parentElement.hidden = !certainty;
    control("zones").parentElement.hidden = !view.zones.length;
    control("points").parentElement.hidden = view.points === null;
    control("veil").parentElement.hidden =
      !support?.some((value, cell) => value === 0 && !Number.isNaN(median[cell]));
    paint(shown);
    hatch(shown);
    drawKey(shown);
    overlays.clearLayers();
    if (control("zones").checked) drawZones(view.zones);
    if (control("points").checked && view.points !== null) drawPoints(content.shared[view.points]);
    if (popup.isOpen()) read(popup.getLatLng());
    root.setAttribute("aria-busy", "false");
  }
  part("controls").addEventListener("change", show);
  show();
})();
