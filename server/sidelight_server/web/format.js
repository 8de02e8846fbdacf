// Formats quantities and messages for people to read.

export function formatBitrate(bitsPerSecond) {
  if (bitsPerSecond < 1e6) return `${Math.round(bitsPerSecond / 1e3)} kbit/s`;
  return `${(bitsPerSecond / 1e6).toFixed(2)} Mbit/s`;
}

export function formatBytes(count) {
  if (count < 1e3) return `${count} B`;
  if (count < 1e6) return `${(count / 1e3).toFixed(count < 1e5 ? 1 : 0)} kB`;
  return `${(count / 1e6).toFixed(1)} MB`;
}

export function formatSeconds(seconds) {
  return seconds < 1 ? `${Math.round(seconds * 1e3)} ms` : `${seconds.toFixed(1)} s`;
}

export const formatPercent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;

export const formatTime = (time) => new Date(time).toLocaleString();

const LINK_NAMES = { websocket: "WebSocket", mqtt: "MQTT", udp: "UDP" };
export const formatLink = (link) => LINK_NAMES[link] ?? link;

/** Give one of the server's messages a capital letter and a full stop. */
export const asSentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
